"""The engine for models and questions that read `time`: from the start, and in the periodic regime."""
