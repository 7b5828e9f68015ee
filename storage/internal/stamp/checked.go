package stamp

import (
	"bytes"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// checkedAttribute has the size and the mtime that a file had when it last passed its check.
	checkedAttribute = "user.handoff.checked"
	// coarsestFileTime is the longest step in which any file system counts time.
	coarsestFileTime = 2 * time.Second
)

// CheckOnce calls check, unless the file has passed it before and has not been written since.
// On a file system without extended attributes it always calls it.
func CheckOnce(file *os.File, check func() error) error {
	stat, err := file.Stat()
	if err != nil {
		return err
	}
	before := fromStat(file.Name(), stat)
	if before.isMarkOf(file) {
		return nil
	}
	if err := check(); err != nil {
		return err
	}
	// A write so soon after the last might leave the file's time as it is.
	if time.Since(stat.ModTime()) >= coarsestFileTime {
		before.putMarkOn(file)
	}
	return nil
}

// MarkChecked is for a file that the caller has just completed. It dates the file back, so that any later write shows.
func MarkChecked(file *os.File) {
	then := time.Now().Add(-coarsestFileTime)
	if os.Chtimes(file.Name(), then, then) != nil {
		return
	}
	if stat, err := file.Stat(); err == nil {
		fromStat(file.Name(), stat).putMarkOn(file)
	}
}

// mark leaves out the ctime, which setting the attribute changes.
func (s Stamp) mark() []byte { return fmt.Append(nil, s.Size, s.Modified) }

func (s Stamp) isMarkOf(file *os.File) bool {
	want := s.mark()
	stored := make([]byte, len(want))
	n, err := unix.Fgetxattr(int(file.Fd()), checkedAttribute, stored)
	return err == nil && bytes.Equal(stored[:n], want)
}

func (s Stamp) putMarkOn(file *os.File) {
	_ = unix.Fsetxattr(int(file.Fd()), checkedAttribute, s.mark(), 0) // Without it, the file is checked again.
}
