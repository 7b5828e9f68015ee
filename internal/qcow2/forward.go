package qcow2

import "io"

// DigestHistory is DigestMetadata.
//
//go:fix inline
func DigestHistory(file io.ReaderAt) (string, error) { return DigestMetadata(file) }
