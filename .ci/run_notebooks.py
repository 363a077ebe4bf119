"""Execute notebooks, each in an empty folder and within a time limit. The files are left unchanged."""

import sys
import tempfile
import time

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

LIMIT_SECONDS = 120


def passes(path: str) -> bool:
    start = time.monotonic()

    def remaining(cell: object) -> float:
        return max(start + LIMIT_SECONDS - time.monotonic(), 0.001)  # nbclient reads zero as no limit

    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(
            nbformat.read(path, as_version=4),
            kernel_name="python3",
            timeout_func=remaining,
            shutdown_kernel="immediate",
            resources={"metadata": {"path": folder}},
        )
        try:
            client.execute()
        except CellTimeoutError:
            print(f"{path}: not finished after {LIMIT_SECONDS} s")
            return False
        except (CellExecutionError, DeadKernelError) as error:
            print(f"{path}: failed\n{error}")
            return False
    print(f"{path}: {time.monotonic() - start:.0f} s")
    return True


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit("usage: run_notebooks.py NOTEBOOK...")
    failed = [path for path in sys.argv[1:] if not passes(path)]
    sys.exit(1 if failed else 0)
