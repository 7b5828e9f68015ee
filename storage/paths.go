package storage

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"handoff/internal/owned"
	"handoff/storage/internal/hostfile"
	"handoff/storage/internal/stamp"
)

// ReplicaDirectory is the name of a directory in which only replicas are kept.
const ReplicaDirectory = "handoff-replicas"

// IsOfReplica reports whether a path leads to one of a replica's files.
func IsOfReplica(path string) bool {
	resolved, err := hostfile.Resolve(path)
	return err == nil && isInReplicaDirectory(resolved)
}

func isInReplicaDirectory(path string) bool {
	return slices.Contains(strings.Split(path, "/"), ReplicaDirectory)
}

// Confine resolves the symlinks of a path that may not exist yet, and fails unless
// it then lies in one of the directories. For a device, a symlink that lies
// directly in one of them is enough, since /dev/VG/LV leads to /dev/dm-N.
func Confine(path string, directories []string) (string, error) {
	if !filepath.IsAbs(path) || slices.Contains(strings.Split(path, "/"), "..") {
		return "", fmt.Errorf("%q is not a plain absolute path", path)
	}
	resolved, err := hostfile.Resolve(filepath.Clean(path))
	if err != nil {
		return "", err
	}
	if isInReplicaDirectory(resolved) {
		return "", fmt.Errorf("%s is among the files of replicas; copy it out with `qemu-img convert`", path)
	}
	for _, dir := range directories {
		dir, err := hostfile.Resolve(filepath.Clean(dir))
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

// SameFile reports whether two paths name one file, or would.
func SameFile(a, b string) bool {
	statA, errA := os.Stat(a)
	statB, errB := os.Stat(b)
	if errA != nil || errB != nil {
		realA, errA := hostfile.Resolve(a)
		realB, errB := hostfile.Resolve(b)
		return errA == nil && errB == nil && realA == realB
	}
	isSameDevice := IsDevice(a) && IsDevice(b) && hostfile.Stat(statA).Rdev == hostfile.Stat(statB).Rdev
	return isSameDevice || os.SameFile(statA, statB)
}

// InUse reports whether some QEMU has an image open.
func InUse(path string) bool {
	file, err := hostfile.OpenDisk(path, os.O_RDONLY)
	if err != nil {
		return false
	}
	defer file.Close()
	return owned.LockedByQEMU(file)
}

// Scratch returns a file in a directory that is gone when it is closed.
func Scratch(dir string) (*os.File, error) {
	file, err := os.CreateTemp(dir, ".scratch-")
	if err != nil {
		return nil, err
	}
	return file, owned.RemoveOpen(file, file.Name())
}

// IsDevice reports whether a path is a block device.
func IsDevice(path string) bool { return hostfile.IsDevice(path) }

// FreeSpace returns the free space on the file system that holds a path, or would, and
// a number that tells that file system from others.
func FreeSpace(path string) (free int64, fileSystem uint64, err error) {
	return hostfile.FreeSpace(path)
}

// Watch returns a function that reports whether a path is still as it is now.
func Watch(path string) (unchanged func() bool) { return stamp.Watch(path) }
