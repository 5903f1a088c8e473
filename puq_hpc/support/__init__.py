"""What every layer uses: errors, warnings, files, memory, and the bridge to C."""
