"""`bustr init`: recognise the files in a folder, and draft a config that names them."""
