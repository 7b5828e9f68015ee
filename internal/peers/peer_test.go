package peers

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"handoff/internal/link"
)

// newDir returns a configuration directory that has this host's key.
func newDir(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	key, err := link.GenerateKey()
	if err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(filepath.Join(dir, KeyFile), key, 0o600); err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestAddressesThatNoPeerCanHave(t *testing.T) {
	for address, isSound := range map[string]bool{
		"10.77.0.255": true, "10.77.0.2.example": true, "3com": true, "edge2.": true, "my_host:1": true,
		"fe80::1%eth0": true,
		"10.77.0.256":  false, "10.77.0.256:7460": false, "10.77.0": false, "10.77.0.2.1": false,
		"10.77.0.2.": false, "010.77.0.2": false,
		"7460": false, "0x7f": false, "10.77.0.2/24": false, "10,77,0,2": false, "2001:db8::g": false,
		"2001:db8:::1": false,
		"0.0.0.0":      false, "[::]:7460": false, "224.0.0.1": false, "255.255.255.255": false, "edge2:65536": false,
		"edge..example": false, "edge-.example": false, strings.Repeat("a", 64): false,
	} {
		dir := t.TempDir()
		err := Add(dir, Peer{Name: "b", Address: address, Fingerprint: link.Fingerprint{1}})
		if peers, _ := List(dir); (err == nil) != isSound || (len(peers) == 1) != isSound {
			t.Errorf("%q gave %+v, %v", address, peers, err)
		}
	}
}

func TestOwnFingerprintIsNoPeers(t *testing.T) {
	dir := newDir(t)
	own, err := LoadIdentity(dir)
	if err != nil {
		t.Fatal(err)
	}
	if err := Add(dir, Peer{Name: "b", Address: "b", Fingerprint: link.Fingerprint{1}}); err != nil {
		t.Fatal(err)
	}
	for _, err := range []error{
		Add(dir, Peer{Name: "c", Address: "c", Fingerprint: own.Fingerprint()}),
		Update(dir, Peer{Name: "b", Address: "b", Fingerprint: own.Fingerprint()}),
	} {
		if err == nil || !strings.Contains(err.Error(), "own fingerprint") {
			t.Errorf("got %v", err)
		}
	}
}

func TestPeerKeepsItsMapAndRecordsThroughAChange(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	dir := newDir(t)
	first, second, third := link.Fingerprint{1}, link.Fingerprint{2}, link.Fingerprint{3}
	if Update(dir, Peer{Name: "b", Address: "old", Fingerprint: first}) == nil {
		t.Error("a peer that is not there was changed")
	}
	must(Add(dir, Peer{Name: "b", Address: "old", Fingerprint: first}))
	must(SaveMap(dir, "b", Map{Networks: map[string]string{"br0": "br1"}}))
	must(Update(dir, Peer{Name: "b", Address: "old", Fingerprint: second}))
	must(Update(dir, Peer{Name: "b", Address: "new", Fingerprint: third}))
	must(Add(dir, Peer{Name: "b", Address: "new", Fingerprint: third}))
	var c Set
	var err error
	c.Peers, err = List(dir)
	must(err)
	c.Maps, err = LoadMaps(dir)
	must(err)
	b := c.Peers[0]
	if len(c.Peers) != 1 || b.Address != "new:7460" || !b.HasHadKey(first) || !b.HasHadKey(second) ||
		c.Maps["b"].IsEmpty() {
		t.Errorf("the peers are %+v, with maps %+v", c.Peers, c.Maps)
	}
	for key, isLetIn := range map[link.Fingerprint]bool{first: false, second: false, third: true} {
		if _, err := c.PeerWith(link.Credential{Key: key}); (err == nil) != isLetIn {
			t.Errorf("key %.4s: %v", key, err)
		}
	}

	must(Remove(dir, "b"))
	must(Add(dir, Peer{Name: "b", Address: "another", Fingerprint: third}))
	if b, err = Load(dir, "b"); err != nil || b.HasHadKey(first) {
		t.Errorf("a new peer of that name is %+v, %v", b, err)
	}
}

func TestPeerAddresses(t *testing.T) {
	for address, want := range map[string]string{
		"edge-2.example": "edge-2.example:7460", "192.0.2.1:99": "192.0.2.1:99",
		"2001:db8::1": "[2001:db8::1]:7460", "[2001:db8::1]": "[2001:db8::1]:7460", "[::1]:99": "[::1]:99",
		"": "", "host:0": "", "host:http": "", "tcp://host": "", "two words": "",
	} {
		dir := t.TempDir()
		err := Add(dir, Peer{Name: "b", Address: address, Fingerprint: link.Fingerprint{1}})
		if peer, _ := Load(dir, "b"); peer.Address != want || (err == nil) != (want != "") {
			t.Errorf("%q became %q, %v; want %q", address, peer.Address, err, want)
		}
	}
}
