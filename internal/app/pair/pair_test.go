package pair

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

var (
	ownKey   = strings.Repeat("11", 32)
	theirKey = strings.Repeat("22", 32)
	otherKey = strings.Repeat("33", 32)
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newSite returns the directory of two fake hosts, "here" and "there". Files replace their usual ones.
func newSite(t *testing.T, files map[string]string) string {
	site := t.TempDir()
	all := map[string]string{
		"here/uid": "0\n", "here/key": ownKey, "here/peers": "[]",
		"there/uid": "0\n", "there/key": theirKey, "there/peers": "[]",
	}
	maps.Copy(all, files)
	for name, content := range all {
		must(t, os.MkdirAll(filepath.Join(site, filepath.Dir(name)), 0o700))
		must(t, os.WriteFile(filepath.Join(site, name), []byte(content), 0o600))
	}
	fake, err := filepath.Abs("testdata/fake.sh")
	must(t, err)
	for _, program := range []string{"ssh", "id", "uname", "systemctl", "sudo", "handoff"} {
		must(t, os.Symlink(fake, filepath.Join(site, program)))
	}
	t.Setenv("PATH", site+":"+os.Getenv("PATH"))
	t.Setenv("SITE", site)
	t.Setenv("HOST", "here")
	return site
}

func listed(name, key string) string {
	return fmt.Sprintf(`[{"name": %q, "fingerprint": %q}]`, name, key)
}

func TestPairing(t *testing.T) {
	addsThere, addsHere := "peer add edge there.example.org:7461 "+theirKey, "peer add here - "+ownKey
	const password = `it's "$ecret"`
	needsPassword := map[string]string{"there/uid": "1000\n", "there/password": password, "here/uid": "1000\n"}
	typing := func(text string) func(string) (string, error) {
		return func(string) (string, error) { return text, nil }
	}
	for name, c := range map[string]struct {
		files   map[string]string
		options Options
		// here and there are the changes to each host's peers.
		here, there, failure string
	}{
		"from behind NAT": {here: addsThere, there: addsHere},
		"with sudo": {
			files: needsPassword, options: Options{AskPassword: typing(password)}, here: addsThere, there: addsHere,
		},
		"a wrong password":   {files: needsPassword, options: Options{AskPassword: typing("x")}, failure: "does not accept"},
		"without a terminal": {files: needsPassword, failure: "run this in a terminal"},
		"again": {
			files: map[string]string{"here/peers": listed("named", theirKey), "there/peers": listed("so", ownKey)},
		},
		"after half of it": {files: map[string]string{"there/peers": listed("here", ownKey)}, here: addsThere},
		"another key here": {files: map[string]string{"here/peers": listed("edge", otherKey)}, failure: "--name"},
		"another key there": {
			files: map[string]string{"there/peers": listed("here", otherKey)}, failure: "--own-name",
		},
		"by force": {
			files: map[string]string{"there/peers": listed("here", otherKey)}, options: Options{Force: true},
			here: addsThere, there: "peer set here --fingerprint=" + ownKey,
		},
		"by an address, which is no name": {
			options: Options{Destination: "admin@192.0.2.1", Address: "a,b", OwnName: "shop", OwnAddress: "c"},
			here:    "peer add there a,b " + theirKey, there: "peer add shop c " + ownKey,
		},
		"a bad address":    {options: Options{Address: "a b"}, failure: "not an address"},
		"no address":       {options: Options{Address: "-"}, failure: "needs an address"},
		"a bad name":       {options: Options{Name: "a/b"}, failure: "a/b"},
		"an option of ssh": {options: Options{Destination: "-oProxyCommand=x"}, failure: "is not [USER@]HOST"},
		"a clone":          {files: map[string]string{"there/key": ownKey}, failure: "this host's own key"},
		"a sick host": {
			files: map[string]string{"there/problem": ""}, here: addsThere, there: addsHere,
			failure: "has found a problem",
		},
	} {
		t.Run(name, func(t *testing.T) {
			site := newSite(t, c.files)
			c.options.Destination = cmp.Or(c.options.Destination, "admin@edge.example.org")
			c.options.Binary, c.options.Out = filepath.Join(site, "handoff"), io.Discard
			err := Run(t.Context(), c.options)
			if (err == nil) != (c.failure == "") || err != nil && !strings.Contains(err.Error(), c.failure) {
				t.Errorf("got %v, want %q", err, c.failure)
			}
			for host, want := range map[string]string{"here": c.here, "there": c.there} {
				changes, _ := os.ReadFile(filepath.Join(site, host, "changes")) // There may be none.
				if got := strings.TrimSpace(string(changes)); got != want {
					t.Errorf("%s it ran %q, want %q", host, got, want)
				}
			}
		})
	}
}
