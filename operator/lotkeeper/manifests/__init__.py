"""The resources as people write them: models, CRDs, the reader of files, and importers."""
