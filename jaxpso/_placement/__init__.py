"""Where swarms run: devices, tiles and memory."""
