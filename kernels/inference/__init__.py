"""The method behind `daslice.infer`. Start reading at `policy.py`."""
