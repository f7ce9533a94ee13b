"""Tables of any origin: from text to columns, and from columns to a record with the right clock."""
