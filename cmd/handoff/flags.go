package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// flagValues says what a flag of each type takes. A string flag takes anything.
var flagValues = map[string]string{
	"bool":   "true or false",
	"uint16": "a whole number from 0 to 65535",
}

// explainFlagError says what a flag takes, where pflag would name the Go function that failed.
func explainFlagError(_ *cobra.Command, err error) error {
	invalid, isInvalid := errors.AsType[*pflag.InvalidValueError](err)
	if !isInvalid {
		return err
	}
	flag := invalid.GetFlag()
	if wanted, known := flagValues[flag.Value.Type()]; known {
		return fmt.Errorf("--%s must be %s, not %q", flag.Name, wanted, invalid.GetValue())
	}
	return fmt.Errorf("--%s cannot be %q", flag.Name, invalid.GetValue())
}
