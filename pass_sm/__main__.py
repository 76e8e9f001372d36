"""``python -m pass_sm`` is the ``pass-sm`` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
