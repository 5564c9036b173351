"""The file of a saved model: records to JSON and arrays, and back. It knows nothing of models.

A *record* is a dataclass or a named tuple that `core.stored.stored` has registered under a name.

- `archive`: writes and reads the ZIP file that holds a JSON document and the bytes of arrays.
- `encode`: turns a record into that document and those bytes.
- `decode`: turns them back into a record, and checks the type of every field.
- `values`: the records for values that JSON lacks, such as dates and pandas' objects.
"""
