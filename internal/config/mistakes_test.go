package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"handoff/internal/configfile"
	"handoff/internal/link"
	"handoff/internal/peers"
)

var wrongValues = []string{
	`"?"`, `""`, `"-1"`, `"1s"`, `"0s"`, `"10.77.0.1"`, `"a:1"`, "5", "-5", "0", "99999", "2.5", "true",
	"2026-01-02", `["rel"]`, `["a://b"]`,
	"[\n'/a',\n2]", "[[]]", "{a = 1}", "", "10.77.0.1:7460", "auto", `"open`, "['/a',\n'/b'", "“curly”", `"a" "b"`,
	`"\q"`,
}

// A tomlFile is one kind of file in a configuration directory.
type tomlFile struct {
	name string
	// fields is a struct that has the file's keys, apart from "version".
	fields reflect.Type
	load   func(dir string) error
}

var (
	ofSettings = tomlFile{settingsFile, reflect.TypeFor[Settings](), func(dir string) error {
		return configfile.ReadTOML(filepath.Join(dir, settingsFile), new(defaults()))
	}}
	ofPeer = tomlFile{"peers/b.toml", reflect.TypeFor[peers.Peer](), func(dir string) error {
		_, err := peers.Load(dir, "b")
		return err
	}}
	ofMap = tomlFile{"maps/b.toml", reflect.TypeFor[peers.Map](), func(dir string) error {
		_, err := peers.LoadMap(dir, "b")
		return err
	}}
)

func (f tomlFile) keys() []string {
	keys := []string{"version"}
	for field := range f.fields.Fields() {
		key, _, _ := strings.Cut(field.Tag.Get("toml"), ",")
		if !slices.Contains([]string{"", "-", "version"}, key) {
			keys = append(keys, key)
		}
	}
	return keys
}

// decoder returns a function that loads a text as this file. Its errors leave out the file's path.
func (f tomlFile) decoder(t *testing.T) func(text string) error {
	dir := newDir(t, map[string]string{f.name: ""})
	path := filepath.Join(dir, f.name)
	return func(text string) error {
		// A new file is quicker than a truncated one, which the filesystem may flush.
		if err := errors.Join(os.Remove(path), os.WriteFile(path, []byte(text), 0o600)); err != nil {
			t.Fatal(err)
		}
		if err := f.load(dir); err != nil {
			return errors.New(strings.TrimPrefix(err.Error(), path+": "))
		}
		return nil
	}
}

func TestEveryMistakeNamesItsLineAndKey(t *testing.T) {
	key := strings.Repeat("ab", 32)
	for _, file := range []struct {
		tomlFile
		// sound has lines that are right, of which the one for the key under test is left out.
		sound []string
	}{
		{ofSettings, []string{"cores = 1", "levelling = true", "version = 1"}},
		{ofPeer, []string{"address = 'b'", "fingerprint = '" + key + "'", "version = 1"}},
		{ofMap, []string{"version = 1"}},
	} {
		decode := file.decoder(t)
		for _, name := range file.keys() {
			setsKey := func(line string) bool { return strings.HasPrefix(line, name+" ") }
			others := slices.DeleteFunc(slices.Clone(file.sound), setsKey)
			refused := 0
			for _, value := range wrongValues {
				for at := range len(others) + 1 {
					lines := slices.Insert(slices.Clone(others), at, name+" = "+value)
					text := "# A comment.\n\n" + strings.Join(lines, "\n") + "\n"
					err := decode(text)
					if err == nil || strings.HasPrefix(err.Error(), name+" is missing") {
						continue
					}
					refused++
					want := fmt.Sprintf(`^(%s on line %d: |line %[2]d: %[1]s must be )`, name, at+3)
					if !regexp.MustCompile(want).MatchString(err.Error()) || goWords.MatchString(err.Error()) {
						t.Errorf("%q: %v", text, err)
					}
				}
			}
			if refused == 0 {
				t.Errorf("%s took every value", name)
			}
		}
	}
}

func TestMistakesInAMapNameTheirLine(t *testing.T) {
	const head = "version = 1\n[paths]\n'/a' = '/b'\n"
	decode := ofMap.decoder(t)
	for rest, want := range map[string]string{
		"'rel' = '/c'\n'/d' = '/e'":       `paths."rel" on line 4: "rel" cannot be mapped`,
		"'/d' = '/e'\n'/c' = '/b'":        `paths."/c" on line 5: /a and /c would both become /b`,
		"'/a/' = '/c'":                    `paths."/a/" on line 4: /a is mapped twice`,
		"'/a' = '/c'":                     `paths."/a" on line 4: `,
		"'/c' = 5":                        `paths."/c" on line 4: it must be like "here" = "there"`,
		"/c = /d":                         `line 4: "/c = /d" is neither KEY = VALUE`,
		"[networks]\nbr0 = 'a/b'":         `networks."br0" on line 5: "a/b" is not the name`,
		"[networks]\neth0.7 = 'br7'":      `networks."eth0.7" on line 5: it must be like`,
		"[network]\nbr0 = 'br1'":          `line 4: unknown key "network"; the nearest is "networks"`,
		"[networks]\nbr0 = 'br1'\n[paths": `line 6: "[paths" is neither`,
	} {
		err := decode(head + rest)
		if err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", rest, err, want)
		}
	}
}

// The decoder's account of each unknown key takes memory by the file's size, so memory shows what time would.
func TestManyUnknownKeysCostLittle(t *testing.T) {
	decode := ofSettings.decoder(t)
	for _, form := range []struct{ head, line, tail string }{
		{"", "key%d = 1\n", ""}, {"[table]\n", "key%d = 1\n", ""}, {"[cache_quota]\n", "key%d = 1\n", ""},
		{"", "[table%d]\n", ""}, {"", "mode.key%d = 1\n", ""}, {"mode = {", "key%d = 1, ", "last = 1}"},
	} {
		text := []byte(form.head)
		for i := range 30_000 {
			text = fmt.Appendf(text, form.line, i)
		}
		text = append(text, form.tail...)
		before := allocated()
		err := decode(string(text))
		took := allocated() - before
		if err == nil || !strings.HasPrefix(err.Error(), "line ") || took > 200*uint64(len(text)) {
			t.Errorf("%q took %d bytes: %.200v", form, took, err)
		}
	}
}

func newDir(t *testing.T, files map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	if err := Init(dir); err != nil {
		t.Fatal(err)
	}
	for name, text := range files {
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(strings.ReplaceAll(text, "DIR", dir)), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestMistakesInOtherFilesAreLocated(t *testing.T) {
	for want, files := range map[string]map[string]string{
		"handoff.toml: ca on line 2: open ":     {settingsFile: "\nca = 'DIR/none'"},
		"handoff.toml: ca on line 1: ":          {settingsFile: "ca = 'DIR/key.pem'"},
		"handoff.toml: crl on line 1: it needs": {settingsFile: "crl = 'DIR/crl'\ncores = 1"},
		"peers/b.toml: fingerprint is missing":  {"peers/b.toml": "address = 'b'"},
		"peers/b.toml: address is missing":      {"peers/b.toml": ""},
		"profile.json: line 2: invalid char":    {"profile.json": "{\"version\": 1,\n modes: {}}"},
		"profile.json: line 3: near byte ": {
			"profile.json": "{\"version\": 1,\n\"modes\": {\"s2\":\n{\"p\": \"2\"}}}",
		},
	} {
		if _, err := Load(newDir(t, files)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestWhatEarlierReleasesTookLoadsWithWarnings(t *testing.T) {
	dir := newDir(t, map[string]string{settingsFile: `
		Disk_Directories = ["DIR", "/var/lib/nova/instances", "DIR/none", "DIR/key.pem", "/dev/no-such-vg"]
		shared_directories = ["DIR/none"]
		image_directories = ["DIR/none"]
		certificate = "DIR/none"
		listen = "10.77.0.256:99999"
		bandwidth = 0
		cache_quota = {bytes = 5}`,
	})
	own, err := peers.LoadIdentity(dir)
	if err != nil {
		t.Fatal(err)
	}
	sound := peers.Peer{Name: "c", Address: "c.example", Fingerprint: link.Fingerprint{1}}
	if err := peers.Add(dir, sound); err != nil {
		t.Fatal(err)
	}
	stored := fmt.Appendf(nil, "version = 1\naddress = '10.77.0.256'\nfingerprint = '%s'\n", own.Fingerprint())
	if err := os.WriteFile(peers.File(dir, "b"), stored, 0o600); err != nil {
		t.Fatal(err)
	}
	c, err := Load(dir)
	if err != nil {
		t.Fatal(err)
	}
	var got []Warning
	for _, warning := range c.Warnings(dir) {
		warning.Text, _, _ = strings.Cut(strings.ReplaceAll(warning.Text, dir+"/", ""), ";")
		got = append(got, warning)
	}
	want := []Warning{
		{`handoff.toml: disk_directories on line 2: "none" does not exist`, true},
		{`handoff.toml: disk_directories on line 2: "key.pem" is not a directory`, true},
		{`handoff.toml: disk_directories on line 2: "/dev/no-such-vg" does not exist`, false},
		{`handoff.toml: shared_directories on line 3: "none" does not exist`, true},
		{`handoff.toml: image_directories on line 4: "none" does not exist`, false},
		{`handoff.toml: certificate on line 5: "none" does not exist`, false},
		{`handoff.toml: listen on line 6: "99999" is not a port`, true},
		{`handoff.toml: listen on line 6: "10.77.0.256" is not an address`, true},
		{`peers/b.toml: address on line 2: "10.77.0.256" is not an address`, true},
		{`peers/b.toml: fingerprint on line 3: that is this host's own fingerprint`, true},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got\n%v\nwant\n%v", got, want)
	}
}

func TestDefaultsGiveNoWarning(t *testing.T) {
	dir := newDir(t, nil)
	c, err := Load(dir)
	if err != nil {
		t.Fatal(err)
	}
	if warnings := c.Warnings(dir); len(warnings) > 0 {
		t.Errorf("%+v", warnings)
	}
}

func allocated() uint64 {
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return stats.TotalAlloc
}
