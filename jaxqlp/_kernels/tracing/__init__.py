"""What lets one program serve every transformation, platform and mesh."""
