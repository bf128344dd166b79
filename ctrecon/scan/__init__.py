"""From a scan description and the user's files to checked, cleaned rays."""
