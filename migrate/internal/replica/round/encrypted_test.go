package round

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"handoff/internal/control"
	"handoff/internal/retention"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

var plainText = bytes.Repeat([]byte("the guest's own."), mib/16)

// readable returns the path of a point's disk, or of a decrypted copy.
func (p *pair) readable(point control.RecoveryPoint, target string) string {
	p.t.Helper()
	path := point.Disks[target]
	if !slices.Contains(point.Encrypted, target) {
		return path
	}
	copied := filepath.Join(p.t.TempDir(), "plain")
	cmd := exec.Command("qemu-img", "convert", "--object", "secret,id=key,file="+point.PassphraseFile, "-O", "qcow2",
		"--image-opts", "driver=qcow2,encrypt.key-secret=key,file.filename="+filepath.Base(path), copied)
	cmd.Dir = filepath.Dir(path)
	if said, err := cmd.CombinedOutput(); err != nil {
		p.t.Fatalf("%v: %s", err, said)
	}
	return copied
}

func TestAnEncryptedDisksPlainTextIsNotStored(t *testing.T) {
	p := newPair(t, 1, slices.Concat(plainText, make([]byte, mib)))
	p.isEncrypted = true
	p.round()
	p.check()
	p.disks[0].write(mib+100, plainText[:5000])
	p.round()
	if problem := p.check(); problem != "" || len(p.points()) != 1 {
		t.Errorf("after a merge, the replica's host says %q of %+v", problem, p.points())
	}

	guess := hmac.New(sha256.New, nil)
	guess.Write(slices.Concat(make([]byte, 8), plainText))
	key := p.points()[0].PassphraseFile
	passphrase, err := os.ReadFile(key)
	must(t, err)
	files, err := filepath.Glob(filepath.Join(p.replica().Directory, "*"))
	must(t, err)
	for _, path := range files {
		content, err := os.ReadFile(path)
		must(t, err)
		for _, secret := range [][]byte{plainText[:16], guess.Sum(nil)[:16], passphrase} {
			if bytes.Contains(content, secret) {
				t.Errorf("%s has %q", path, secret)
			}
		}
	}
	if stat, err := os.Stat(key); err != nil || stat.Mode() != 0o600 || !strings.HasPrefix(key, p.peer.StateDir) {
		t.Errorf("the passphrase is in %s, with %+v: %v", key, stat, err)
	}
	must(t, p.store.Discard(t.Context(), uuid))
	if _, err := os.Stat(key); err == nil {
		t.Error("the passphrase has outlasted its replica")
	}
}

func TestAnEncryptedDiskGoesIntoNoPlainImage(t *testing.T) {
	p := newPair(t, 1, noise(1, mib))
	p.isEncrypted = true
	add := &protocol.ReplicaAdd{
		Disks: p.offers(), Keep: retention.Policy{Last: 1}, Seeds: map[string]string{p.disks[0].target: "/seed"},
	}
	request := &protocol.ReplicaRequest{UUID: uuid, Add: add}
	if _, err := p.store.Add(t.Context(), "a", request, nil); err == nil || !strings.Contains(err.Error(), "is encrypted") {
		t.Errorf("with a seed: %v", err)
	}
	p.isEncrypted = false
	p.round()
	p.isEncrypted = true
	if _, problem := p.tryRound(false); !strings.Contains(problem, "is encrypted now") {
		t.Errorf("a round over plain images says %q", problem)
	}
}

func TestTheSpoolIsEncrypted(t *testing.T) {
	s, err := openSpool(t.TempDir(), 1, mib)
	must(t, err)
	defer s.close()
	must(t, s.add(0, storage.Extent{Offset: 0, Length: 4096}, plainText[:4096]))
	must(t, s.add(0, storage.Extent{Offset: 8192, Length: 4096}, plainText[:4096]))
	stored, err := io.ReadAll(s.file.file)
	must(t, err)
	if bytes.Contains(stored, plainText[:16]) || bytes.Equal(stored[:4096], stored[4096:]) {
		t.Error("the spool shows its content")
	}
	part := make([]byte, 100)
	must(t, spooledDisk{s.file, s.pieces[0]}.Read(8192+37, part))
	if !bytes.Equal(part, plainText[37:137]) {
		t.Errorf("the spool gives back %q", part)
	}
}
