"""Tables for the public: quality flags, confidentiality, and the workbook."""
