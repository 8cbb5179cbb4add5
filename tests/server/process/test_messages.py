import subprocess
import sys

LOGGER = """
import logging, sys
from steadycast.server.process.messages import standard_error
logging.basicConfig(format="%(message)s", handlers=[standard_error()])
for number in range(1000):
    logging.warning("%d %s", number, "x" * 1000)
print("logged", flush=True)
"""


def test_logging_does_not_wait_for_a_full_pipe_and_the_last_lines_come_at_exit():
    command = [sys.executable, "-c", LOGGER]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "logged\n"  # though nobody has read the other pipe
        assert [line.split()[0] for line in process.stderr] == [str(number) for number in range(1000)]
