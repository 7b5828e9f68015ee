package cache

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"handoff/internal/durable"
)

// Each guest's key is derived from one of three secrets. They are made anew after each boot, so
// that no guest's memory can be read from a host that is switched off.
const (
	// usualSecret is the only one of which KeepKey puts a copy on disk.
	usualSecret = "cache.key"
	// volatileSecret is for guests with an encrypted disk, whose blocks come to us in the clear.
	volatileSecret = "cache-volatile.key"
	// retiredSecret was the usual one, until KeepKey found caches under it that may be such guests'.
	retiredSecret = "cache-retired.key"
)

// A keyring has the secrets of a host's caches.
type keyring struct {
	stateDir, runDir string

	mu sync.Mutex
	// unsaved is the volatile secret, if the run directory is on a disk.
	unsaved []byte
}

// A cacheKey is one guest's.
type cacheKey struct {
	bytes [sha256.Size]byte
	// name identifies it in a record, without giving it away.
	name string
	// secret is the one that it is derived from.
	secret string
}

// derive makes the usual or the volatile secret if there is none yet.
func (k *keyring) derive(secret, uuid string) (cacheKey, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	content, err := k.read(secret)
	key := sha256.Sum256(slices.Concat(content, []byte(uuid)))
	sum := sha256.Sum256(key[:])
	return cacheKey{bytes: key, name: hex.EncodeToString(sum[:8]), secret: secret}, err
}

// find returns the key that a cache's blocks are stored under, if the host still has it.
func (k *keyring) find(record storedCache) (key cacheKey, isFound bool) {
	for _, secret := range []string{usualSecret, volatileSecret, retiredSecret} {
		key, err := k.derive(secret, record.UUID)
		if err == nil && key.name == record.Key {
			return key, true
		}
	}
	return cacheKey{}, false
}

// choose returns the key for the blocks that are to come. That is the cache's present key, where it may be.
func (k *keyring) choose(record storedCache, mustBeVolatile bool) (cacheKey, error) {
	if mustBeVolatile {
		return k.derive(volatileSecret, record.UUID)
	}
	if key, isFound := k.find(record); isFound {
		return key, nil
	}
	return k.derive(usualSecret, record.UUID)
}

// read is for a caller that holds k.mu.
func (k *keyring) read(secret string) ([]byte, error) {
	if secret == volatileSecret && !isInMemory(k.runDir) {
		if k.unsaved == nil {
			k.unsaved = newSecret()
		}
		return k.unsaved, nil
	}
	content, err := os.ReadFile(filepath.Join(k.runDir, secret))
	if !errors.Is(err, fs.ErrNotExist) || secret == retiredSecret {
		return content, err
	}
	content = newSecret()
	if kept, err := os.ReadFile(k.copyPath()); err == nil && secret == usualSecret {
		content = kept
	}
	return content, k.write(secret, content)
}

func (k *keyring) write(secret string, content []byte) error {
	return durable.WriteFile(filepath.Join(k.runDir, secret), content, 0o600)
}

func (k *keyring) copyPath() string { return filepath.Join(k.stateDir, usualSecret) }

func newSecret() []byte { return []byte(rand.Text()) }

// isInMemory is false for the /run of some containers.
func isInMemory(dir string) bool {
	var stat unix.Statfs_t
	if unix.Statfs(dir, &stat) != nil {
		return false
	}
	kind := uint32(stat.Type)
	return kind == unix.TMPFS_MAGIC || kind == unix.RAMFS_MAGIC
}

// retire replaces the usual secret. The caches under the old one stay of use until a reboot.
func (k *keyring) retire() error {
	k.mu.Lock()
	defer k.mu.Unlock()
	old, err := k.read(usualSecret)
	if err != nil {
		return err
	}
	if err := k.write(retiredSecret, old); err != nil {
		return err
	}
	return k.write(usualSecret, newSecret())
}

// keepCopy sets whether the usual secret is on disk too.
func (k *keyring) keepCopy(keep bool) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	kept, _ := os.ReadFile(k.copyPath()) // One that cannot be read is written again.
	if !keep && kept == nil {
		return nil
	}
	secret, err := k.read(usualSecret)
	if keep && (err != nil || bytes.Equal(kept, secret)) {
		return err
	}
	k.wipeCopy(len(kept))
	if !keep {
		return errors.Join(err, durable.Remove(k.copyPath()))
	}
	return durable.WriteFile(k.copyPath(), secret, 0o600)
}

// wipeCopy keeps the secret out of the disk's free space, where the file system writes in place.
func (k *keyring) wipeCopy(size int) {
	file, err := os.OpenFile(k.copyPath(), os.O_WRONLY|os.O_SYNC, 0)
	if err != nil {
		return
	}
	defer file.Close()
	noise := make([]byte, size) // A crash may leave this as the secret, so it must not be zeroes.
	rand.Read(noise)
	_, _ = file.Write(noise) // The file goes in any case.
}

// KeepKey sets whether a copy of the key is on disk, so that the caches outlive a reboot.
// Either way, what they hold now stays of use until then. No cache that may have blocks of an
// encrypted disk is under that key.
func (c *Caches) KeepKey(keep bool) error {
	if keep && slices.ContainsFunc(c.List(), c.mayExposeEncryptedDisk) {
		if err := c.keys.retire(); err != nil {
			return errors.Join(err, c.keys.keepCopy(false))
		}
	}
	return c.keys.keepCopy(keep)
}

// mayExposeEncryptedDisk finds the caches of releases up to 0.2.0, which had only the usual secret.
func (c *Caches) mayExposeEncryptedDisk(entry Entry) bool {
	record := c.loadRecord(entry.UUID)
	if record.IsOfPlainDisks {
		return false
	}
	key, isFound := c.keys.find(record)
	return isFound && key.secret == usualSecret
}
