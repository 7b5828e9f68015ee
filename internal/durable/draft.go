package durable

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"handoff/internal/owned"
)

// A draft is a file or a directory that gets its real name once it is whole. Its writer holds
// a lock on it, so one that is not locked was left by a crash.
const draftPrefix = ".new-"

func draftFile(dir string) (*os.File, error) {
	return lockedDraft(func() (*os.File, error) { return os.CreateTemp(dir, draftPrefix) })
}

// DraftDir makes a directory in dir, which RemoveDrafts leaves alone until the result is closed.
func DraftDir(dir string) (*os.File, error) {
	return lockedDraft(func() (*os.File, error) {
		path, err := os.MkdirTemp(dir, draftPrefix)
		if err != nil {
			return nil, err
		}
		return os.Open(path)
	})
}

// lockedDraft tries again if RemoveDrafts takes the draft in the moment before it is locked.
func lockedDraft(create func() (*os.File, error)) (draft *os.File, err error) {
	const tries = 10
	for range tries {
		draft, err = create()
		if err == nil {
			err = hold(draft)
		}
		if !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return draft, err
}

// hold closes the draft if it fails.
func hold(draft *os.File) error {
	// Where the file system has no locks, RemoveDrafts gets none either, and removes nothing.
	_ = unix.Flock(int(draft.Fd()), unix.LOCK_EX)
	_, err := os.Lstat(draft.Name())
	if err != nil {
		draft.Close()
	}
	return err
}

// RemoveDrafts removes what writers that died have left anywhere in one of Handoff's own directories.
func RemoveDrafts(dir owned.Private) error {
	entries, err := os.ReadDir(string(dir))
	if owned.IsGone(err) {
		return nil
	}
	for _, entry := range entries {
		switch {
		case strings.HasPrefix(entry.Name(), draftPrefix) && (entry.IsDir() || entry.Type().IsRegular()):
			err = errors.Join(err, removeAbandoned(dir, entry.Name()))
		case entry.IsDir():
			err = errors.Join(err, RemoveDrafts(owned.Private(filepath.Join(string(dir), entry.Name()))))
		}
	}
	return err
}

func removeAbandoned(dir owned.Private, name string) error {
	draft, err := os.Open(filepath.Join(string(dir), name))
	if owned.IsGone(err) {
		return nil
	}
	if err != nil {
		return err
	}
	defer draft.Close()
	if isInUse := unix.Flock(int(draft.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil; isInUse {
		return nil
	}
	return dir.Remove(name)
}
