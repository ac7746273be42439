import subprocess
import sys
from pathlib import Path

WITHOUT_TRITON = """
import sys, pytest
sys.modules["triton"] = None
sys.exit(pytest.main(["--collect-only", "-q", "-p", "no:cacheprovider", *sys.argv[1:]]))
"""


def test_the_suite_can_be_collected_without_triton():
    command = [sys.executable, "-c", WITHOUT_TRITON, "tv_param", "tests/rof", "tests/training"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]
