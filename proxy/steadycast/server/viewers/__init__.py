"""Sessions, tickets and the bridge to the controller."""
