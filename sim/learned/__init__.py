"""The plants that a log allows: the model's responses, under the disturbances that the log shows."""
