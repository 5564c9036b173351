"""What a saved model keeps of a result. The file format itself is in `qavg.storage`.

- `records`: the records that stand for a result in a file, and the options of `save`.
- `disclosure`: refuses to save coefficients from which training rows can be recovered.
- `writing`: writes a record, after checking that it would load.
"""
