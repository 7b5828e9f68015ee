package durable

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"handoff/internal/owned"
)

// A Reserved is a record's file that can be replaced on a full disk. A spare file beside it has its blocks
// already. Each new version is written there, and the two then exchange their names.
type Reserved struct{ Path, Spare string }

// Reserve saves a record, and takes the room for all later versions that are at most growth bytes longer.
func (r Reserved) Reserve(record Versioned, growth int64) error {
	content, err := encode(record, true)
	if err != nil {
		return err
	}
	size := int64(len(content)) + growth
	if err := Allocate(r.Spare, size); err != nil {
		return err
	}
	if err := r.replace(content); err != nil {
		return err
	}
	return Allocate(r.Spare, size)
}

// Save needs no room, if Reserve has taken enough.
func (r Reserved) Save(record Versioned) error {
	content, err := encode(record, true)
	if err != nil {
		return err
	}
	return r.replace(content)
}

func (r Reserved) replace(content []byte) error {
	dir := filepath.Dir(r.Path)
	if err := overwrite(r.Spare, content); err != nil {
		return fmt.Errorf("write %s: %w", r.Path, err)
	}
	spare, name := filepath.Base(r.Spare), filepath.Base(r.Path)
	err := owned.Private(dir).Exchange(spare, name)
	// There is nothing to exchange the first version with, and NFS cannot exchange at all.
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EINVAL) {
		err = owned.Private(dir).Rename(spare, name)
		_ = Allocate(r.Spare, int64(len(content))) // The record is saved, whether or not the next has room.
	}
	if err != nil {
		return fmt.Errorf("write %s: %w", r.Path, err)
	}
	return owned.SyncDir(dir)
}

// overwrite covers what is left of a longer version with spaces, since truncating would give its blocks away.
func overwrite(path string, content []byte) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	stat, err := file.Stat()
	if err != nil {
		return err
	}
	content = append(content, spaces(stat.Size()-int64(len(content)))...)
	if _, err := file.Write(content); err != nil {
		return err
	}
	return file.Sync()
}

func spaces(count int64) []byte { return bytes.Repeat([]byte{' '}, int(max(0, count))) }

// Remove removes the record, and then its spare.
func (r Reserved) Remove() error {
	if err := Remove(r.Path); err != nil {
		return err
	}
	return Remove(r.Spare)
}

// Allocate gives a file the blocks for its first size bytes, making it and its directory if need be.
func Allocate(path string, size int64) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	err = unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_KEEP_SIZE, 0, size)
	if errors.Is(err, unix.EOPNOTSUPP) {
		err = extend(file, size)
	}
	if err != nil {
		return fmt.Errorf("take room for %s: %w", path, err)
	}
	return nil
}

func extend(file *os.File, size int64) error {
	stat, err := file.Stat()
	if err != nil {
		return err
	}
	if _, err := file.Write(spaces(size - stat.Size())); err != nil {
		return err
	}
	return file.Sync()
}

// LoadReserved is Load for a Reserved that another process may be saving. The file that it has opened can
// become the spare meanwhile, so it believes only damage that it has seen twice.
func LoadReserved[R Versioned](path string) (record R, err error) {
	const tries = 10
	var earlier []byte
	for try := range tries {
		content, readErr := os.ReadFile(path)
		if readErr != nil {
			return record, readErr
		}
		record, err = parse[R](path, content)
		if err == nil || try > 0 && bytes.Equal(content, earlier) {
			break
		}
		earlier = content
	}
	return record, err
}
