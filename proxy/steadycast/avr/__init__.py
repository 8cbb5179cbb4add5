"""Joseph and de Veciana, "Variability Aware Network Utility Maximization", as a library."""
