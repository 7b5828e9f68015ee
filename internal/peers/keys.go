package peers

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"handoff/internal/configfile"
	"handoff/internal/durable"
	"handoff/internal/link"
)

// KeyFile has this host's own key, in the configuration directory.
const KeyFile = "key.pem"

// LoadIdentity reads this host's key.
func LoadIdentity(dir string) (*link.Identity, error) {
	path := filepath.Join(dir, KeyFile)
	key, err := configfile.ReadText(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, errors.New("this host has no key yet; run `handoff init`")
	} else if err != nil {
		return nil, err
	}
	identity, err := link.ParseIdentity(key)
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", path, err)
	}
	return identity, nil
}

// formerKeys are those that a peer had before `handoff peer set`. They authenticate nobody, and only say
// which peer a stored record means. They have a file of their own, since 0.2.0 must still read the peer's.
type formerKeys struct {
	Keys []string `json:"fingerprints"`
}

func (formerKeys) FormatVersion() int { return 1 }

func formerKeysFile(dir, name string) string { return filepath.Join(dir, "peers", name+".former.json") }

// HasHadKey reports whether a record that names a host by this key means this peer.
func (p Peer) HasHadKey(key link.Fingerprint) bool {
	return key == p.Fingerprint || slices.Contains(strings.Fields(p.formerKeys), key.String())
}

func loadFormerKeys(dir, name string) (string, error) {
	former, err := durable.Load[formerKeys](formerKeysFile(dir, name))
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	return strings.Join(former.Keys, " "), err
}

// saveFormerKey must be called before a peer's key is replaced.
func saveFormerKey(dir string, peer Peer) error {
	keys := append(strings.Fields(peer.formerKeys), peer.Fingerprint.String())
	slices.Sort(keys)
	return durable.Save(formerKeysFile(dir, peer.Name), formerKeys{slices.Compact(keys)})
}

// CheckKey refuses a peer that has this host's own key. It passes if this host has no key yet.
func (p Peer) CheckKey(dir string) error {
	if own, err := LoadIdentity(dir); err == nil && own.Fingerprint() == p.Fingerprint {
		return errors.New("that is this host's own fingerprint; give the one that `handoff id` prints on the peer")
	}
	return nil
}
