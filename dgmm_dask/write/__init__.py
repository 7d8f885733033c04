"""All that is stored, entirely or not at all: models, labels and samples."""
