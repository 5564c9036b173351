"""What a saved model keeps of a result. The file format itself is in `qavg.storage`.

- `records`: the records that stand for a result in a file, and how one is written.
- `disclosure`: refuses to save coefficients from which training rows can be recovered.
"""
