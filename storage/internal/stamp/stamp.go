// Package stamp tells whether a file has changed, without reading it.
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
