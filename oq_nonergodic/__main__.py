"""``python -m oq_nonergodic``."""

if __name__ == "__main__":
    from oq_nonergodic.cli import main

    raise SystemExit(main())
