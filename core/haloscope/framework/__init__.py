"""What a plugin's author sees: models, hooks, the registry, specs, injection and simulation."""
