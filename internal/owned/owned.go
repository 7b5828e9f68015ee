// Package owned is the only code that removes, wipes, overwrites or unmounts anything.
//
// A name is not an identity: paths, inode numbers and device numbers are all reused. So
// each function first proves that the thing is still the one that Handoff made. Where it
// cannot, it changes nothing and returns a LeftError, which callers report and do not retry.
// A thing that has gone already is no error.
package owned

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// A LeftError says that something was left as it is, and why.
type LeftError struct{ Path, Reason string }

func (e *LeftError) Error() string { return fmt.Sprintf("left %s alone: %s", e.Path, e.Reason) }

// IsLeft reports whether err is a LeftError.
func IsLeft(err error) bool {
	_, left := errors.AsType[*LeftError](err)
	return left
}

// IsGone reports whether err means that a path, or one of its directories, does not exist.
func IsGone(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) }

// SyncDir makes a directory's entries durable.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}
