package storage

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"handoff/internal/owned"
	"handoff/reduce"
)

// Confine resolves the symlinks of a path that may not exist yet, and fails unless
// it then lies in one of the directories. For a device, a symlink that lies
// directly in one of them is enough, since /dev/VG/LV leads to /dev/dm-N.
func Confine(path string, directories []string) (string, error) {
	if !filepath.IsAbs(path) || slices.Contains(strings.Split(path, "/"), "..") {
		return "", fmt.Errorf("%q is not a plain absolute path", path)
	}
	resolved, err := resolve(filepath.Clean(path))
	if err != nil {
		return "", err
	}
	for _, dir := range directories {
		dir, err := resolve(filepath.Clean(dir))
		if err == nil && strings.HasPrefix(resolved, strings.TrimSuffix(dir, "/")+"/") {
			return resolved, nil
		}
		if strings.HasPrefix(dir, "/dev/") && filepath.Dir(path) == dir && IsDevice(resolved) {
			return resolved, nil
		}
	}
	if resolved != path {
		path += ", which leads to " + resolved + ","
	}
	return "", fmt.Errorf("%s is outside the directories that peers may use; "+
		"add its directory to disk_directories in handoff.toml at the destination", path)
}

func resolve(path string) (string, error) {
	resolved, err := filepath.EvalSymlinks(path)
	if !errors.Is(err, fs.ErrNotExist) {
		return resolved, err
	}
	if _, err := os.Lstat(path); err == nil {
		return "", fmt.Errorf("%s is a symlink to nothing", path)
	}
	parent, err := resolve(filepath.Dir(path))
	return filepath.Join(parent, filepath.Base(path)), err
}

// IsDevice reports whether a path is a block device.
func IsDevice(path string) bool {
	stat, err := os.Stat(path)
	return err == nil && stat.Mode().Type() == os.ModeDevice
}

// SameFile reports whether two paths name one file, or would.
func SameFile(a, b string) bool {
	statA, errA := os.Stat(a)
	statB, errB := os.Stat(b)
	if errA != nil || errB != nil {
		realA, errA := resolve(a)
		realB, errB := resolve(b)
		return errA == nil && errB == nil && realA == realB
	}
	return os.SameFile(statA, statB) || IsDevice(a) && IsDevice(b) && system(statA).Rdev == system(statB).Rdev
}

// InUse reports whether some QEMU has an image open.
func InUse(path string) bool {
	file, err := openDisk(path, os.O_RDONLY)
	if err != nil {
		return false
	}
	defer file.Close()
	return owned.LockedByQEMU(file)
}

var errNotEmpty = errors.New("not empty")

// IsEmpty reports whether replacing an image would lose nothing: it is all zeroes,
// or a qcow2 image with no data and no snapshots of its own.
func IsEmpty(path string) (bool, error) {
	file, err := OpenImage(Layer{path, Raw})
	if err != nil {
		return false, err
	}
	defer file.Close()
	err = file.Scan(file.Data(), func(offset int64, data []byte) error {
		for _, block := range blocks(offset, data) {
			if !reduce.IsZero(block) {
				return errNotEmpty
			}
		}
		return nil
	})
	if !errors.Is(err, errNotEmpty) {
		return err == nil, err
	}
	return !IsDevice(path) && isEmptyQCOW2(path), nil
}

// FreeSpace returns the room on the file system that holds a path, or would, and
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

// Watch returns a function that reports whether a path is still as it is now.
func Watch(path string) (unchanged func() bool) {
	then, _ := stampOf(path) // A path where nothing is has the zero stamp.
	return func() bool {
		now, _ := stampOf(path)
		return now == then
	}
}

// Scratch returns a file in a directory that is gone when it is closed.
func Scratch(dir string) (*os.File, error) {
	file, err := os.CreateTemp(dir, ".scratch-")
	if err != nil {
		return nil, err
	}
	return file, owned.RemoveOpen(file, file.Name())
}
