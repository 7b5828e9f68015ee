package owned

import (
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// A File tells one file or directory from any that later takes its name or its inode number.
type File struct {
	Inode uint64 `json:"inode"`
	// Born and Handle are empty where the file system has none. A handle holds the inode's
	// generation, which differs even for a file that is born within the same clock tick.
	Born   int64  `json:"born,omitempty"`
	Handle string `json:"handle,omitempty"`
	// Modified is the file's time when it was identified.
	Modified int64 `json:"modified"`
}

const (
	reasonReplaced = "it is no longer the file that Handoff knew"
	reasonWritten  = "something other than Handoff has written to it"
)

// Identify describes what is at a path now. It does not follow a symlink.
func Identify(path string) (File, error) { return identify(unix.AT_FDCWD, path, 0) }

// IdentifyOpen describes an open file.
func IdentifyOpen(file *os.File) (File, error) {
	return identify(int(file.Fd()), "", unix.AT_EMPTY_PATH)
}

func identify(dir int, path string, flags int) (File, error) {
	var stat unix.Statx_t
	const wanted = unix.STATX_INO | unix.STATX_MTIME | unix.STATX_BTIME
	err := unix.Statx(dir, path, flags|unix.AT_SYMLINK_NOFOLLOW, wanted, &stat)
	if err != nil {
		return File{}, &os.PathError{Op: "stat", Path: path, Err: err}
	}
	file := File{Inode: stat.Ino, Modified: nanoseconds(stat.Mtime)}
	if stat.Mask&unix.STATX_BTIME != 0 {
		file.Born = nanoseconds(stat.Btime)
	}
	if handle, _, err := unix.NameToHandleAt(dir, path, flags); err == nil && !isOnFUSE(dir, path) {
		file.Handle = hex.EncodeToString(handle.Bytes())
	}
	return file, nil
}

// A FUSE file gets another handle whenever the kernel has forgotten it for a while.
func isOnFUSE(dir int, path string) bool {
	var fileSystem unix.Statfs_t
	if path == "" {
		return unix.Fstatfs(dir, &fileSystem) == nil && fileSystem.Type == unix.FUSE_SUPER_MAGIC
	}
	return unix.Statfs(path, &fileSystem) == nil && fileSystem.Type == unix.FUSE_SUPER_MAGIC
}

func nanoseconds(t unix.StatxTimestamp) int64 { return t.Sec*int64(time.Second) + int64(t.Nsec) }

func (f File) is(other File) bool {
	return f.Inode == other.Inode &&
		(f.Born == 0 || f.Born == other.Born) &&
		(f.Handle == "" || f.Handle == other.Handle)
}

// IsAt reports whether a path names this file.
func (f File) IsAt(path string) bool {
	now, err := Identify(path)
	return err == nil && f.is(now)
}

// CheckOpen fails unless an open file is this one, and so may be overwritten.
func (f File) CheckOpen(file *os.File, path string) error {
	now, err := IdentifyOpen(file)
	if err == nil && !f.is(now) {
		return &LeftError{path, reasonReplaced}
	}
	return err
}

// Remove removes the file, if nothing has written to it since it was identified.
func (f File) Remove(path string) error { return f.RemoveWritten(path, time.Unix(0, f.Modified)) }

// RemoveWritten removes a file that Handoff may have written to until the given time. A
// file that has been copied over it keeps its identity, and shows only by its time.
func (f File) RemoveWritten(path string, until time.Time) error {
	now, err := Identify(path)
	switch {
	case IsGone(err):
		return nil
	case err != nil:
		return err
	case !f.is(now):
		return &LeftError{path, reasonReplaced}
	case now.Modified < f.Modified || now.Modified > max(f.Modified, until.UnixNano()):
		return &LeftError{path, reasonWritten}
	}
	if err := os.Remove(path); err != nil {
		return err
	}
	return SyncDir(filepath.Dir(path))
}

// RemoveDir removes the directory, unless it has been replaced or is not empty.
func (f File) RemoveDir(path string) {
	if f.IsAt(path) {
		_ = unix.Rmdir(path) // It fails for a directory that is not empty.
	}
}

// Rename never replaces a file.
func Rename(from, to string) error {
	err := unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) {
		err = renameWithoutFlags(from, to)
	}
	if err != nil {
		return &os.LinkError{Op: "rename", Old: from, New: to, Err: err}
	}
	return nil
}

// NFS has no flags for renaming, but has links. FAT has neither.
func renameWithoutFlags(from, to string) error {
	err := unix.Link(from, to)
	if err == nil {
		return unix.Unlink(from)
	}
	if !errors.Is(err, unix.EPERM) {
		return err
	}
	if _, err := os.Lstat(to); err == nil {
		return unix.EEXIST
	}
	return unix.Rename(from, to)
}

// RemoveOpen removes a path if it still names an open file that the caller has made.
func RemoveOpen(file *os.File, path string) error {
	opened, err := IdentifyOpen(file)
	if err != nil {
		return err
	}
	return opened.Remove(path)
}
