"""Reading: bytes -> grid -> table -> roles of the columns -> labelled arrays. Writing."""
