"""What users call: `minimize`, its result and the plug-ins."""
