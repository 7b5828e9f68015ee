package storage

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"handoff/internal/durable"
)

const keyFile = "cache.key"

// secret is made anew after each boot, so that no guest's memory can be read from a
// host that is switched off, unless a copy of it has been kept.
func (c *Caches) secret() ([]byte, error) {
	secret, err := os.ReadFile(filepath.Join(c.runDir, keyFile))
	if !errors.Is(err, fs.ErrNotExist) {
		return secret, err
	}
	secret, err = os.ReadFile(filepath.Join(c.stateDir, keyFile))
	if err != nil {
		secret = []byte(rand.Text())
	}
	return secret, durable.WriteFile(filepath.Join(c.runDir, keyFile), secret, 0o600)
}

// key returns one guest's key, and a name that tells it from any other.
func (c *Caches) key(uuid string) (key [sha256.Size]byte, name string, err error) {
	secret, err := c.secret()
	key = sha256.Sum256(append(secret, uuid...))
	sum := sha256.Sum256(key[:])
	return key, hex.EncodeToString(sum[:8]), err
}

// KeepKey sets whether a copy of the key is on disk, so that the caches outlive a reboot.
// Either way, what they hold now stays of use until then.
func (c *Caches) KeepKey(keep bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	path := filepath.Join(c.stateDir, keyFile)
	kept, _ := os.ReadFile(path) // One that cannot be read is written again.
	if !keep && kept == nil {
		return nil
	}
	secret, err := c.secret()
	switch {
	case !keep:
		return errors.Join(err, durable.Remove(path))
	case err != nil || bytes.Equal(kept, secret):
		return err
	}
	return durable.WriteFile(path, secret, 0o600)
}
