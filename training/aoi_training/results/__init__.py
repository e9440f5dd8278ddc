"""What runs leave behind: the stored records, merged, grouped and summarised."""
