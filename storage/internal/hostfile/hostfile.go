// Package hostfile opens and examines this host's files and block devices, whatever they hold.
package hostfile

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// OpenDisk opens only what can be a disk, and never waits on a pipe.
func OpenDisk(path string, flags int) (*os.File, error) {
	stat, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !stat.Mode().IsRegular() && stat.Mode().Type() != os.ModeDevice {
		return nil, fmt.Errorf("%s is neither a file nor a block device", path)
	}
	var file *os.File
	err = AsOwnerOf(path, func() (err error) {
		file, err = os.OpenFile(path, flags, 0)
		return err
	})
	return file, err
}

// Stat returns what Linux knows of a file.
func Stat(stat os.FileInfo) *syscall.Stat_t {
	s, _ := stat.Sys().(*syscall.Stat_t) // On Linux it always has this type.
	return s
}

// NameFor makes a safe file name that stands for a path.
func NameFor(path string) string {
	sum := sha256.Sum256([]byte(path))
	return hex.EncodeToString(sum[:16])
}

// Resolve follows the symlinks of a path that may not exist yet.
func Resolve(path string) (string, error) {
	resolved, err := filepath.EvalSymlinks(path)
	if !errors.Is(err, fs.ErrNotExist) {
		return resolved, err
	}
	if _, err := os.Lstat(path); err == nil {
		return "", fmt.Errorf("%s is a symlink to nothing", path)
	}
	parent, err := Resolve(filepath.Dir(path))
	return filepath.Join(parent, filepath.Base(path)), err
}

// IsDevice reports whether a path is a block device.
func IsDevice(path string) bool {
	stat, err := os.Stat(path)
	return err == nil && stat.Mode().Type() == os.ModeDevice
}

// FreeSpace returns the free space on the file system that holds a path, or would, and
// a number that tells that file system from others.
func FreeSpace(path string) (free int64, fileSystem uint64, err error) {
	for ; ; path = filepath.Dir(path) {
		var stat unix.Stat_t
		var usage unix.Statfs_t
		if err = unix.Stat(path, &stat); errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return 0, 0, err
		}
		err = unix.Statfs(path, &usage)
		return int64(usage.Bavail) * usage.Bsize, stat.Dev, err
	}
}

// AllocatedIn returns the space that the files directly in a directory take.
func AllocatedIn(dir string) (bytes int64) {
	files, _ := os.ReadDir(dir)
	for _, file := range files {
		if stat, err := file.Info(); err == nil {
			bytes += Allocated(stat)
		}
	}
	return bytes
}

// Exists follows symlinks, and is false for a path that cannot be examined.
func Exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// Allocated returns the space that a file takes.
func Allocated(stat os.FileInfo) int64 { return Stat(stat).Blocks * 512 }

// ProcPath returns a path that leads to an open file, whatever becomes of its name.
func ProcPath(fd uintptr) string { return fmt.Sprint("/proc/self/fd/", fd) }
