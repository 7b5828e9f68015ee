// Package stamp tells whether a file has changed, without reading it. All of storage does that by a Stamp:
//
//   - The catalog and the tracker store one, and later ask whether it is current. Watch does the same in memory.
//   - The record of a left disk stores one without its ctime, which libvirt changes.
//   - An index carries the size and mtime of its own, as the mark that it has been checked.
//   - A Watcher renews one where only the file's times or owner have changed.
//
// An owned.File is not a stamp. It proves that a file is the one that we made, however much we have written
// to it since, and so needs a birth time and a handle that stored stamps do not have.
package stamp

import (
	"os"

	"handoff/storage/internal/hostfile"
)

// A Stamp changes whenever a file's content does.
type Stamp struct {
	Path     string `json:"path"`
	Inode    uint64 `json:"inode"`
	Size     int64  `json:"size"`
	Modified int64  `json:"modified"`
	Changed  int64  `json:"changed"`
}

// Of returns the present stamp of a path.
func Of(path string) (Stamp, error) {
	stat, err := os.Stat(path)
	if err != nil {
		return Stamp{}, err
	}
	s := hostfile.Stat(stat)
	return Stamp{path, s.Ino, s.Size, s.Mtim.Nano(), s.Ctim.Nano()}, nil
}

// IsCurrent reports whether the path still has this stamp.
func (s Stamp) IsCurrent() bool {
	now, err := Of(s.Path)
	return err == nil && now == s
}

// Watch returns a function that reports whether a path is still as it is now.
func Watch(path string) (unchanged func() bool) {
	then, _ := Of(path) // A path where nothing is has the zero stamp.
	return func() bool {
		now, _ := Of(path)
		return now == then
	}
}
