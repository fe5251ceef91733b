"""What every engine is, and the parts that engines share. Start at `engine.py`."""
