package config

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"handoff/internal/durable"
	"handoff/internal/sitemap"
	"handoff/migrate/link"
)

// A Peer is a host that guests may go to and come from. Its file is peers/NAME.toml.
type Peer struct {
	Version     int              `toml:"version"     json:"-"`
	Name        string           `toml:"-"           json:"name"`
	Address     string           `toml:"address"     json:"address"`
	Fingerprint link.Fingerprint `toml:"fingerprint" json:"fingerprint"`
}

var (
	// Names become file names, and parts of URIs.
	validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$`)
	validHost = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9._-]{0,252}$`)
)

// CheckName accepts a name for a peer or a base.
func CheckName(name string) error {
	if !validName.MatchString(name) {
		return fmt.Errorf("%q cannot be a name; use up to 63 letters, digits, dots, dashes and underscores, "+
			"starting with a letter or digit", name)
	}
	return nil
}

func (p *Peer) validate() error {
	address := strings.TrimSpace(p.Address)
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host = strings.TrimSuffix(strings.TrimPrefix(address, "["), "]")
		port = defaultPort
	}
	if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 || !isHost(host) {
		return fmt.Errorf("%q is not an address; write HOST, HOST:PORT or [IPV6]:PORT", p.Address)
	}
	if p.Fingerprint == (link.Fingerprint{}) {
		return errors.New("the peer needs the fingerprint that `handoff id` prints there")
	}
	p.Address = net.JoinHostPort(host, port)
	return errors.Join(CheckName(p.Name), checkVersion(p.Version))
}

func peerFile(dir, name string) string { return filepath.Join(dir, "peers", name+".toml") }

// PeerSocket is where the daemon stands in for a peer's libvirtd.
func PeerSocket(name string) string { return filepath.Join(RunDir, "peers", name+".sock") }

// LoadPeers returns the peers in order of name.
func LoadPeers(dir string) ([]Peer, error) {
	names, err := tomlNames(filepath.Join(dir, "peers"))
	if err != nil {
		return nil, err
	}
	peers := []Peer{}
	for _, name := range names {
		peer, err := LoadPeer(dir, name)
		if err != nil {
			return nil, err
		}
		peers = append(peers, peer)
	}
	return peers, nil
}

// LoadPeer returns one peer.
func LoadPeer(dir, name string) (Peer, error) {
	peer := Peer{Version: formatVersion, Name: name}
	if err := CheckName(name); err != nil {
		return peer, err
	}
	err := readTOML(peerFile(dir, name), &peer)
	if errors.Is(err, fs.ErrNotExist) {
		err = unknownPeer(name)
	}
	return peer, err
}

func unknownPeer(name string) error {
	return fmt.Errorf("unknown peer %q; add it with `handoff peer add`, or see `handoff peer list`", name)
}

// AddPeer stores a peer. Adding the same one again changes nothing.
func AddPeer(dir string, peer Peer) error {
	peer.Version = formatVersion
	if err := peer.validate(); err != nil {
		return err
	}
	if old, err := LoadPeer(dir, peer.Name); err == nil && old != peer {
		return fmt.Errorf("peer %s exists with another address or key; first run `handoff peer remove %[1]s`", peer.Name)
	}
	content, err := toml.Marshal(peer)
	if err != nil {
		return err
	}
	return durable.WriteFile(peerFile(dir, peer.Name), content, 0o600)
}

// RemovePeer forgets a peer and its map, even one whose file cannot be read.
func RemovePeer(dir, name string) error {
	if err := CheckName(name); err != nil {
		return err
	}
	if _, err := os.Lstat(peerFile(dir, name)); errors.Is(err, fs.ErrNotExist) {
		return unknownPeer(name)
	}
	if err := SaveMap(dir, name, sitemap.Map{}); err != nil {
		return err
	}
	return durable.Remove(peerFile(dir, name))
}
