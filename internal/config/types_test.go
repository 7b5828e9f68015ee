package config

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
)

var (
	goWords = regexp.MustCompile(
		`\b(Go|struct|u?int\d*|float\d+|bool|slice|(config|peers|time|link|adapt)\.\w+)\b|\[\]string`)
	saysWhatItTakes = regexp.MustCompile(`must be \w`)
)

func TestNoValueOfAnyKeyShowsAGoType(t *testing.T) {
	forms := []string{
		`%s = "2"`, "%s = 2", "%s = -2", "%s = 2.5", "%s = true", "%s = 2026-01-02", "%s = 03:04:05",
		"%s = 2026-01-02T03:04:05Z",
		"%s = [300]", `%s = ["/a"]`, "%s = [\n'/a',\n2]", "%s = [[]]", "%s = [{}]", "%s = {a = 1}", "%s.a = 1",
		"[%s]", "[[%s]]", "[%s.a]", "[[%s.a]]", "[%s]\nDuration = 'x'", "%s = {Bytes = 'x'}", "%s = 2.5\nbroken",
	}
	for _, file := range []tomlFile{ofSettings, ofPeer} {
		decode := file.decoder(t)
		for _, key := range file.keys() {
			if err := decode(key + " = [[]]"); err == nil || !saysWhatItTakes.MatchString(err.Error()) {
				t.Errorf("nothing says what %s takes: %v", key, err)
			}
			for _, form := range forms {
				text := fmt.Sprintf(form, key)
				if err := decode(text); err != nil && goWords.MatchString(err.Error()) {
					t.Errorf("%q: %v", text, err)
				}
			}
		}
	}
}

func TestWrongTypesAreExplained(t *testing.T) {
	for text, want := range map[string]string{
		"\nCores = \"2\"":                       "line 2: cores must be a whole number without quotes",
		`levelling = "yes"`:                     "line 1: levelling must be true or false",
		"listen = 7460":                         "line 1: listen must be text in quotes",
		`shared_directories = "/srv"`:           "line 1: shared_directories must be a list of texts",
		"ca_names = [\n'a',\n2,\n]\ncores = 1":  "line 1: ca_names must be a list of texts",
		"[cache_quota]\nBytes = 'x'":            "line 1: cache_quota must be a size in quotes",
		"bandwidth = 0\nlink_timeout = \"5\"\n": `line 2: "5" is not a length of time`,
		"bandwidth = 0\ncores = \n":             "line 2: ",
	} {
		if _, err := load(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestWrongTypesInAProfileAreExplained(t *testing.T) {
	dir := t.TempDir()
	if err := Init(dir); err != nil {
		t.Fatal(err)
	}
	for text, want := range map[string]string{
		`[]`:                            "the profile must be an object in braces",
		`{"version": "1"}`:              "version must be a whole number",
		`{"modes": []}`:                 "modes must be an object in braces",
		`{"modes": {"s2": {"p": "2"}}}`: "p must be a number",
	} {
		if err := os.WriteFile(ProfilePath(dir), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := Load(dir); err == nil || !strings.HasSuffix(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}
