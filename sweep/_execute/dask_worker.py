"""What a local Dask worker runs first, in place of the script that started it.

Ctrl-C reaches every process of a terminal. Workers leave it to their parent, and end with it.
"""

import signal

if __name__ == "__mp_main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
