package vault

word := "hush!definition-from-module!"

copy := "a copy of hush!variable-literal!"
