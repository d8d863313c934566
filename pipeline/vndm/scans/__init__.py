"""Scans: DICOM files to tagged series with their tag patterns."""
