// Package durable writes small files so that a crash leaves the old content or
// the new, and stores records with the version of their format. It syncs large files as they grow.
package durable

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"handoff/internal/owned"
)

// WriteFile replaces one of Handoff's own files, making its directory if need be.
func WriteFile(path string, content []byte, mode fs.FileMode) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	file, err := draftFile(dir)
	if err != nil {
		return err
	}
	defer file.Close() // It stays locked until it has its name, and is synced by then.
	keepLabel(path, file)
	err = fill(file, content, mode)
	if err == nil {
		err = owned.Private(dir).Rename(filepath.Base(file.Name()), filepath.Base(path))
	}
	if err != nil {
		_ = owned.Private(dir).Remove(filepath.Base(file.Name())) // The first error is the one to report.
		return fmt.Errorf("write %s: %w", path, err)
	}
	return owned.SyncDir(dir)
}

// keepLabel gives a draft the SELinux label of the file that it replaces. libvirt may not run a hook without its own.
func keepLabel(path string, draft *os.File) {
	const attribute = "security.selinux"
	label := make([]byte, 256)
	if size, err := unix.Getxattr(path, attribute, label); err == nil {
		_ = unix.Fsetxattr(int(draft.Fd()), attribute, label[:size], 0) // The doctor names a hook that lacks it.
	}
}

func fill(file *os.File, content []byte, mode fs.FileMode) error {
	if _, err := file.Write(content); err != nil {
		return err
	}
	if err := file.Chmod(mode); err != nil {
		return err
	}
	return file.Sync()
}

// Remove removes one of Handoff's own files for good. It need not exist.
func Remove(path string) error {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	dir := filepath.Dir(path)
	if err := owned.Private(dir).Remove(filepath.Base(path)); err != nil {
		return err
	}
	return owned.SyncDir(dir)
}

// A Versioned is a record that is stored as JSON, along with the version of its format.
type Versioned interface {
	// FormatVersion is the version that this release writes and reads.
	FormatVersion() int
}

type envelope struct {
	Version int `json:"version"`
	// Checksum is the CRC-32 of the record without white space. Only a Reserved has one.
	Checksum *uint32         `json:"crc32,omitempty"`
	Record   json.RawMessage `json:"record"`
}

func (e envelope) verify() error {
	if e.Checksum == nil {
		return nil
	}
	var compact bytes.Buffer
	if json.Compact(&compact, e.Record) != nil || crc32.ChecksumIEEE(compact.Bytes()) != *e.Checksum {
		return errors.New("it is damaged: its checksum does not match")
	}
	return nil
}

func encode(record Versioned, hasChecksum bool) ([]byte, error) {
	inner, err := json.Marshal(record)
	if err != nil {
		return nil, err
	}
	outer := envelope{Version: record.FormatVersion(), Record: inner}
	if hasChecksum {
		outer.Checksum = new(crc32.ChecksumIEEE(inner))
	}
	content, err := json.MarshalIndent(outer, "", "  ")
	return append(content, '\n'), err
}

// Save stores a record, for root alone to read.
func Save(path string, record Versioned) error {
	content, err := encode(record, false)
	if err != nil {
		return err
	}
	return WriteFile(path, content, 0o600)
}

// Load reads what Save stored.
func Load[R Versioned](path string) (record R, err error) {
	content, err := os.ReadFile(path)
	if err != nil {
		return record, err
	}
	return parse[R](path, content)
}

func parse[R Versioned](path string, content []byte) (record R, err error) {
	err = decode(content, &record)
	if wrong, isWrongType := errors.AsType[*json.UnmarshalTypeError](err); isWrongType {
		// Package json's own words would name Go's types.
		err = fmt.Errorf("it is damaged: %s has a value of the wrong kind", cmp.Or(wrong.Field, "the record"))
	}
	if err != nil {
		return record, fmt.Errorf("read %s: %w", path, err)
	}
	return record, nil
}

func decode[R Versioned](content []byte, record *R) error {
	var outer envelope
	if err := json.Unmarshal(content, &outer); err != nil {
		return err
	}
	if known := (*record).FormatVersion(); outer.Version != known {
		return fmt.Errorf("it has format %d, and this release reads format %d", outer.Version, known)
	}
	if err := outer.verify(); err != nil {
		return err
	}
	return json.Unmarshal(outer.Record, record)
}

// LoadAll reads the records that match a pattern. It returns those that it could
// read along with the errors of the others.
func LoadAll[R Versioned](pattern string) (records []R, err error) {
	paths, err := filepath.Glob(pattern)
	for _, path := range paths {
		if record, failure := Load[R](path); failure == nil {
			records = append(records, record)
		} else if !errors.Is(failure, fs.ErrNotExist) {
			err = errors.Join(err, failure)
		}
	}
	return records, err
}
