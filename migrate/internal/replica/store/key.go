package store

import (
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"handoff/internal/durable"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// A disk that is encrypted at its source arrives as its guest sees it. All of its images here are LUKS, under one
// random passphrase for the replica. That lies beside the record, so a copy of the images alone reveals nothing.

func (s records) keyPath(r *record) string {
	return strings.TrimSuffix(s.path(filepath.Base(r.Directory)), ".json") + ".key"
}

// provideKey makes the passphrase once a disk needs it. The record names it only when it is durable.
func (s records) provideKey(r *record, disks []protocol.ReplicaDisk) error {
	isEncrypted := func(disk protocol.ReplicaDisk) bool { return disk.IsEncrypted }
	if r.Key != "" || !slices.ContainsFunc(disks, isEncrypted) {
		return nil
	}
	path := s.keyPath(r)
	if err := durable.WriteFile(path, []byte(rand.Text()), 0o600); err != nil {
		return err
	}
	r.Key = storage.Key(path)
	return nil
}

// keyOf returns "" for a disk whose images are not encrypted.
func (r *record) keyOf(target string) storage.Key {
	if b := r.Bases[target]; b == nil || !b.IsEncrypted {
		return ""
	}
	return r.Key
}

// passphraseOf returns nil for a disk whose images are not encrypted.
func (r *record) passphraseOf(target string) ([]byte, error) {
	key := r.keyOf(target)
	if key == "" {
		return nil, nil
	}
	return os.ReadFile(string(key))
}

// checkEncryption keeps an encrypted disk's plain text out of images that are not encrypted.
func (r *record) checkEncryption(disks []protocol.ReplicaDisk) error {
	for _, disk := range disks {
		if !disk.IsEncrypted {
			continue
		}
		if r.Seeds[disk.Target] != "" {
			return fmt.Errorf("disk %s is encrypted, so it cannot begin from a seed", disk.Target)
		}
		if b := r.Bases[disk.Target]; b != nil && !b.IsEncrypted {
			return fmt.Errorf("disk %s is encrypted now, and its replica is not; "+
				"run `handoff replica discard %s` there, and add the replica again", disk.Target, r.UUID)
		}
	}
	return nil
}
