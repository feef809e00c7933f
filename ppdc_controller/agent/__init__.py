"""The daemon that runs VNF instances, as root."""
