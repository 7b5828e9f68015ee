package config

import (
	"fmt"
	"reflect"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"

	"handoff/internal/link"
)

// A valueType is what a key takes, in TOML's terms and in words.
type valueType struct {
	kind  unstable.Kind
	words string
}

var valueTypes = map[reflect.Type]valueType{
	reflect.TypeFor[int]():               {unstable.Integer, "a whole number without quotes"},
	reflect.TypeFor[bool]():              {unstable.Bool, "true or false, without quotes"},
	reflect.TypeFor[string]():            {unstable.String, "text in quotes"},
	reflect.TypeFor[[]string]():          {unstable.Array, `a list of texts in quotes, such as ["one", "two"]`},
	reflect.TypeFor[map[string]string](): {unstable.Table, `a table, with lines such as "here" = "there"`},
	reflect.TypeFor[Duration]():          {unstable.String, `a length of time in quotes, such as "90s" or "5m"`},
	reflect.TypeFor[Size]():              {unstable.String, `a size in quotes, such as "8 GiB"`},
	reflect.TypeFor[Rate]():              {unstable.String, `a rate in quotes, such as "10 Mbit/s"`},
	reflect.TypeFor[Mode]():              {unstable.String, `a mode in quotes, such as "auto" or "zstd-2"`},
	reflect.TypeFor[link.Fingerprint]():  {unstable.String, "the 64 hex digits that `handoff id` prints, in quotes"},
}

func wrongType(e entry, wanted reflect.Type) error {
	return fmt.Errorf("line %d: %s must be %s", e.line, strings.ToLower(e.key[0]), valueTypes[wanted].words)
}
