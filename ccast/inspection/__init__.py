"""What has been learned, in forms that an engineer or a controller can read."""
