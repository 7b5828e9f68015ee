package durable

import "os"

// LockDir is Lock.
//
//go:fix inline
func LockDir(dir string, how int) (*os.File, error) { return Lock(dir, how) }

// Record is Versioned.
//
//go:fix inline
type Record = Versioned
