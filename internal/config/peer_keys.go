package config

import (
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"handoff/internal/durable"
	"handoff/internal/link"
)

// formerKeys are those that a peer had before `handoff peer set`. They let no host in, and only say
// whom a record means. They are apart from the peer's own file, which release 0.2.0 must still read.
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

// noteFormerKey comes before a peer's key is replaced.
func noteFormerKey(dir string, peer Peer) error {
	keys := append(strings.Fields(peer.formerKeys), peer.Fingerprint.String())
	slices.Sort(keys)
	return durable.Save(formerKeysFile(dir, peer.Name), formerKeys{slices.Compact(keys)})
}

// checkNotOwn passes on a host that has no key yet.
func checkNotOwn(dir string, key link.Fingerprint) error {
	if own, err := LoadIdentity(dir); err == nil && own.Fingerprint() == key {
		return errors.New("that is this host's own fingerprint; give the one that `handoff id` prints on the peer")
	}
	return nil
}
