"""The config's `mqtt` table, and the secrets that it points to."""

import re
import ssl
from typing import Self

from pydantic import Field, field_validator, model_validator

from bmsd.errors import InputError
from bmsd.textfiles import read_text
from bmsd.validation import RelativePath, Section


class MqttSettings(Section):
    host: str = "localhost"
    port: int | None = Field(None, ge=1, le=65535)
    prefix: str = Field("bmsd", max_length=200)
    username: str | None = None
    password: str | None = Field(None, repr=False)
    password_file: RelativePath | None = None
    tls: bool = False
    ca_file: RelativePath | None = None
    cert_file: RelativePath | None = None
    key_file: RelativePath | None = None

    @field_validator("host")
    @classmethod
    def _is_a_host(cls, host: str) -> str:
        if not re.fullmatch(r"[\w-]{1,63}(\.[\w-]{1,63})*\.?|[0-9a-fA-F.]*(:[0-9a-fA-F.]*){2,}(%\w+)?", host):
            raise ValueError(
                "give only a name or an address here; port, username and tls have their own keys"
            )
        return host

    @field_validator("prefix")
    @classmethod
    def _is_a_topic(cls, prefix: str) -> str:
        if not re.fullmatch(r"[\w.-]+(/[\w.-]+)*", prefix):
            raise ValueError(
                f"{prefix!r} cannot start a topic; use letters, digits, _ . -, with / between levels"
            )
        return prefix

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.password is not None and self.password_file:
            raise ValueError("give password or password_file, not both")
        if (self.password is not None or self.password_file) and self.username is None:
            raise ValueError("a password needs a username; add one")
        if (self.ca_file or self.cert_file) and not self.tls:
            raise ValueError("certificates have no effect without TLS; add tls = true")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file; add it")
        return self

    @property
    def broker_port(self) -> int:
        return self.port or (8883 if self.tls else 1883)

    def read_password(self) -> str | None:
        return read_text(self.password_file, 1).rstrip("\n") if self.password_file else self.password

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.tls:
            return None
        loading = f"{self.ca_file} (mqtt.ca_file)"
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.cert_file:
                loading = f"{self.cert_file} (mqtt.cert_file) with its key"
                context.load_cert_chain(self.cert_file, self.key_file, password="")  # never prompt
        except OSError as error:
            raise InputError(
                f"{loading}: cannot load it ({error.strerror}); give a readable, unencrypted PEM file"
            ) from None
        return context
