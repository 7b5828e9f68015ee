// Package durable writes small files so that a crash leaves the old content or
// the new, and stores records with the version of their format. It syncs large files as they grow.
package durable

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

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
	err = fill(file, content, mode)
	if err == nil {
		err = owned.Private(dir).Rename(filepath.Base(file.Name()), filepath.Base(path))
	}
	if err != nil {
		_ = owned.Private(dir).Remove(filepath.Base(file.Name())) // The first error says more.
		return fmt.Errorf("write %s: %w", path, err)
	}
	return owned.SyncDir(dir)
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

// A Record is a type that is stored as JSON.
type Record interface {
	// FormatVersion is the version that this release writes and reads.
	FormatVersion() int
}

type envelope struct {
	Version int             `json:"version"`
	Record  json.RawMessage `json:"record"`
}

// Save stores a record, for root alone to read.
func Save(path string, record Record) error {
	inner, err := json.Marshal(record)
	if err != nil {
		return err
	}
	content, err := json.MarshalIndent(envelope{record.FormatVersion(), inner}, "", "  ")
	if err != nil {
		return err
	}
	return WriteFile(path, append(content, '\n'), 0o600)
}

// Load reads what Save stored.
func Load[R Record](path string) (record R, err error) {
	content, err := os.ReadFile(path)
	if err != nil {
		return record, err
	}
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

func decode[R Record](content []byte, record *R) error {
	var outer envelope
	if err := json.Unmarshal(content, &outer); err != nil {
		return err
	}
	if known := (*record).FormatVersion(); outer.Version != known {
		return fmt.Errorf("it has format %d, and this release reads format %d", outer.Version, known)
	}
	return json.Unmarshal(outer.Record, record)
}

// LoadAll reads the records that match a pattern. It returns those that it could
// read along with the errors of the others.
func LoadAll[R Record](pattern string) (records []R, err error) {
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
