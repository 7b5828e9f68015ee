package track

import (
	"errors"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"handoff/internal/durable"
	"handoff/internal/owned"
	"handoff/storage/internal/hostfile"
)

const tokenPrefix = ".handoff-probe-"

// A tokenRecord is written before a proof's token is made beside an image. Its writer holds a lock on it until
// the token is gone, so one that is not locked was left by a crash.
type tokenRecord struct {
	Path string `json:"path"`
}

// FormatVersion implements durable.Versioned.
func (tokenRecord) FormatVersion() int { return 1 }

func (t *Tracker) tokenRecords() string { return filepath.Join(t.stateDir, "probes") }

// placeToken makes a token's file in dir.
func (t *Tracker) placeToken(dir, token string) (remove func(), err error) {
	path := filepath.Join(dir, tokenPrefix+token)
	recordPath := filepath.Join(t.tokenRecords(), token+".json")
	if err := durable.Save(recordPath, tokenRecord{path}); err != nil {
		return nil, err
	}
	record, err := durable.Lock(recordPath, unix.LOCK_EX|unix.LOCK_NB)
	if err != nil {
		return nil, err
	}
	remove = func() {
		defer record.Close()
		_ = removeToken(path, recordPath) // If this fails the record stays, so the daemon tries again.
	}
	if err := hostfile.AsOwnerOf(dir, func() error { return os.WriteFile(path, nil, 0o600) }); err != nil {
		remove()
		return nil, err
	}
	return remove, nil
}

// removeToken takes an empty file with a token's random name to be that token.
func removeToken(path, recordPath string) error {
	if stat, err := os.Lstat(path); err == nil && stat.Mode().IsRegular() && stat.Size() == 0 {
		token, err := owned.Identify(path)
		if err != nil {
			return err
		}
		if err := hostfile.AsOwnerOf(filepath.Dir(path), func() error { return token.Remove(path) }); err != nil {
			return err
		}
	}
	return owned.Private(filepath.Dir(recordPath)).Remove(filepath.Base(recordPath))
}

// RemoveAbandonedProofs removes what processes that died in OfferProof have left beside images.
func (t *Tracker) RemoveAbandonedProofs() error {
	paths, err := filepath.Glob(filepath.Join(t.tokenRecords(), "*.json"))
	for _, path := range paths {
		err = errors.Join(err, removeAbandonedToken(path))
	}
	return err
}

func removeAbandonedToken(recordPath string) error {
	lock, err := durable.Lock(recordPath, unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) || owned.IsGone(err) {
		return nil
	} else if err != nil {
		return err
	}
	defer lock.Close()
	record, _ := durable.Load[tokenRecord](recordPath) // If it cannot be read, only the record is removed.
	return removeToken(record.Path, recordPath)
}
