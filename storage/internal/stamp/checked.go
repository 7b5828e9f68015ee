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
	if hasMark(file, stat) {
		return nil
	}
	if err := check(); err != nil {
		return err
	}
	// A write so soon after the last might leave the file's time as it is.
	if time.Since(stat.ModTime()) >= coarsestFileTime {
		putMark(file, stat)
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
		putMark(file, stat)
	}
}

// markFor leaves out the ctime, which setting the attribute changes.
func markFor(stat os.FileInfo) []byte { return fmt.Append(nil, stat.Size(), stat.ModTime().UnixNano()) }

func hasMark(file *os.File, stat os.FileInfo) bool {
	want := markFor(stat)
	stored := make([]byte, len(want))
	n, err := unix.Fgetxattr(int(file.Fd()), checkedAttribute, stored)
	return err == nil && bytes.Equal(stored[:n], want)
}

func putMark(file *os.File, stat os.FileInfo) {
	_ = unix.Fsetxattr(int(file.Fd()), checkedAttribute, markFor(stat), 0) // Without it, the file is checked again.
}
