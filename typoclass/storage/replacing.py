"""The pipeline's journal finds this name here."""

from typoclass.storage.publishing import PARTIAL as PARTIAL
